"""Matrix-free linear algebra, for the curvature check and for derivatives."""
