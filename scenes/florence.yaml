# Florence, around the Duomo.
name: florence
bs_position: [-60, -30, 35]
radius_m: 120
credit: "Scene from Sionna RT (NVIDIA, Apache-2.0), made from data © OpenStreetMap contributors (ODbL)"
