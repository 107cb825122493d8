// Package e2e tests nfswrite against real disks, clients and servers, and
// against independent implementations.
//
// Tests that need more than Go skip themselves unless e2e/run started them. See
// docs/testing.md.
package e2e
