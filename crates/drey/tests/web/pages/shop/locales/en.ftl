shop-open = We are open
