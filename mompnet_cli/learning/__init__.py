"""MOMPnet, its trainer, anchors and MOD."""
