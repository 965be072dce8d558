"""What goes with PLINK genotypes: phenotypes, covariates, and the weights of a score."""
