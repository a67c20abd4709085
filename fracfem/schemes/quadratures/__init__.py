"""The convolution quadratures, one to a file, and the series and corrections that they share."""
