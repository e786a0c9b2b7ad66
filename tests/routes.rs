//! Routes and addresses that change under a running agent.
