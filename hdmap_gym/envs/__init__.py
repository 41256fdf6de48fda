"""The environment, its vector form, wrappers and rendering."""
