"""The boundary: axes, calendars, grids, areas and regions of whatever file a user brings."""
