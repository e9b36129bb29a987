"""The variational autoencoder (XVAE): its layers, its training, and inference from a fit."""
