"""This package fits what a road file leaves out."""
