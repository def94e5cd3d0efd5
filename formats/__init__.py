"""Files in and out, and the errors that users see."""
