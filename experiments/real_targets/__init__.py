"""Jobs from real work, with known answers. Those that need files take the folder `data`."""
