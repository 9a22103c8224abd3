"""The optax front doors. They import optax only when they are called."""
