# One street between six buildings.
name: simple_street_canyon
bs_position: [-32, 5, 20]
radius_m: 55
credit: "Scene from Sionna RT (NVIDIA, Apache-2.0)"
