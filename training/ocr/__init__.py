"""Handwritten words: the data, and the experiment of Cuong et al. (2014)."""
