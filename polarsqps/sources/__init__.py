"""Tables as streams of batches, and the jobs that run over them."""
