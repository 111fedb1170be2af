# Your own Mitsuba XML file (scene.file), or another of Sionna's scenes (scene.name).
name: custom
radius_m: 100
