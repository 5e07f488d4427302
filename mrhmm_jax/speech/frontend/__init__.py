"""Audio to cepstra, pitch, band power and speaking rate, on one frame grid."""
