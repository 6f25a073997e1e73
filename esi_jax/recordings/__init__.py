"""From the files a lab has to whitened data and a matching head, along one path."""
