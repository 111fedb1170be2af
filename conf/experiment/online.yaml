# @package _global_
# Learn from one observation at a time, each seen once and in the order of the data set.
train: {batch_size: 1, epochs: 1, shuffle: false}
