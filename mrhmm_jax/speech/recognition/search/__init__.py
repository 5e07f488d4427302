"""Beam search for the best word sequences, given the scores of tied states."""
