"""The image generators behind TextToImage."""
