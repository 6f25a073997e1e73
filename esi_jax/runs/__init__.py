"""What a trained network is: its weights, its head, its folder, and the one that ships."""
