"""Tables, figures and the page of the sounds."""
