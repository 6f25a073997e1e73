"""What every package needs: errors, notes, files, configs and compiling."""
