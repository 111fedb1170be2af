# Munich, around the Frauenkirche.
name: munich
bs_position: [8.5, 21, 27]
radius_m: 120
credit: "Scene from Sionna RT (NVIDIA, Apache-2.0), made from data © OpenStreetMap contributors (ODbL)"
