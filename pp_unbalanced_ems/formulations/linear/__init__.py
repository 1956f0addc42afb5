"""What linear_iv and lindist3flow share: a linear network, planes for magnitudes, and their solution."""
