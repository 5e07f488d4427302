"""Recordings with their transcripts, speakers and lexicons."""
