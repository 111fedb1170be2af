"""MOMPnet in TensorFlow, and how it is trained."""

import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # TensorFlow reads it when first imported.
