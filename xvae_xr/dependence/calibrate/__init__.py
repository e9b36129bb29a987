"""What is fitted after training: the noise, the copula and the corrected margins."""
