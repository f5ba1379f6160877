"""The means to write fast kernels: compilation, caching and vector arithmetic. No physics lives here."""
