# Paris, Place de l'Étoile: the paper's scene.
name: etoile
bs_position: [60, -90, 30]
radius_m: 200
credit: "Scene from Sionna RT (NVIDIA, Apache-2.0), made from data © OpenStreetMap contributors (ODbL)"
