"""From a density to a frozen transition: the steps, and the pilot that fits them."""
