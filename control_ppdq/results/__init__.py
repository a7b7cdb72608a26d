"""The public verdict and Lyapunov certificate, and what all results share."""
