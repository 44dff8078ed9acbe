"""What Python does around the loop: it refines grids, checks real costs and tries more starts."""
