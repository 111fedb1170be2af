# @package _global_
# Train as the paper does: mini-batch gradient descent.
train: {optimizer: adam}
