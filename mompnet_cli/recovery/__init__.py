"""MOMP and its off-grid form, for any number of dictionaries."""

import os

# TensorFlow reads these once, when it is first imported. oneDNN announces itself past the log
# level, and none of the compiled kernels goes through it.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
