"""One file for each format of recording or lead field."""
