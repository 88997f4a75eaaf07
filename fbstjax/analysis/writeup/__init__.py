"""What a paper reports beside the verdict. It knows no family, and no class of result."""
