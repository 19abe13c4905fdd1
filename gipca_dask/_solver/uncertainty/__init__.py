"""What a fit keeps so that its errors can be told, and drawn, later."""
