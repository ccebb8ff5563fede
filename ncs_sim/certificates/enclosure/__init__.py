"""From equations to sets of linear systems that provably hold them."""
