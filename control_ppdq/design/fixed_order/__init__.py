"""One controller of fixed order for a polytope of plants."""
