"""What is the regret of this rule in these states? Equation 15 of the paper."""
