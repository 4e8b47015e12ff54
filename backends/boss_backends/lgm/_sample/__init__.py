"""The joint sample of alpha and the hyperparameters, which every summary of a result reads."""
