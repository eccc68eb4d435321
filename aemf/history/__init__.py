"""A rig's estimates through its life: their file, their trends, and how long a part will last."""
