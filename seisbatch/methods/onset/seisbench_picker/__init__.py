"""Pick P and S with any SeisBench model, and count its false picks with decoys."""
