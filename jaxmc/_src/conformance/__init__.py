"""The checks that every sampler must pass, the library's and its users'."""
