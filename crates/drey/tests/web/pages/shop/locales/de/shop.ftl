shop-open = Wir haben geöffnet
