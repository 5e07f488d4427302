"""Forward-backward, Viterbi, filtering and path sampling: arrays in, arrays out."""
