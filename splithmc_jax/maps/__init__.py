"""The maps behind which chains move. A module or folder has each one's bijection and fit."""
