"""Benchmarks of jaxcg beside its peers. The library never imports them."""
