"""The one floor that knows the platform, with every workaround for its compiler."""
