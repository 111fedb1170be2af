"""MOMPnet as a channel estimator in the link-level simulations of Sionna PHY."""
