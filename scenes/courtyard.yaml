# Three walls and a screen on flat ground. It traces in seconds.
name: courtyard
bs_position: [-4, 2, 8]
radius_m: 20
credit: Scene from mompnet
