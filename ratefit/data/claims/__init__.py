"""A claims file is read here, joined to its policies and reconciled with them."""
