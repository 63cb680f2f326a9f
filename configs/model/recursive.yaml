# The paper's model, which the parts give by default
