package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"time"

	"golang.org/x/net/netutil"

	"github.com/millrace-streams/millrace/ratelimit"
)

const (
	maxHeaderSize = 32 << 10
	headerTimeout = 10 * time.Second
	// idleTimeout outlasts that of common load balancers, so that they are the ones to close.
	idleTimeout = 10 * time.Minute
	// spareConnections lets clients beyond --max-requests in far enough to be refused.
	spareConnections = 4096
	// drainMargin is time for answers to be sent after the last append has finished.
	drainMargin = 2 * time.Second
)

// serveHTTP serves until ctx ends and the requests in progress have been answered.
func (s *serveCommand) serveHTTP(ctx context.Context, listener net.Listener, handler http.Handler, logger *slog.Logger) error {
	server := &http.Server{
		Handler:           handler,
		Protocols:         new(http.Protocols),
		MaxHeaderBytes:    maxHeaderSize,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       2 * ratelimit.MaxStall, // for bodies that no handler reads
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: ratelimit.MaxStall},
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(netutil.LimitListener(listener, s.MaxRequests+spareConnections)) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	logger.Info("stopping")
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*s.BackendTimeout+drainMargin)
	defer cancel()
	if server.Shutdown(drain) != nil {
		logger.Warn("cutting off clients that are too slow to wait for")
		return server.Close()
	}
	return nil
}

// servePprof serves profiles until ctx ends, if an address is given.
func servePprof(ctx context.Context, address string) error {
	if address == "" {
		return nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("--pprof-listen: %w", err)
	}
	routes := http.NewServeMux()
	routes.HandleFunc("/debug/pprof/", pprof.Index)
	routes.HandleFunc("/debug/pprof/profile", pprof.Profile)
	routes.HandleFunc("/debug/pprof/trace", pprof.Trace)
	server := &http.Server{Handler: routes, ReadHeaderTimeout: headerTimeout}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() { _ = server.Serve(listener) }() // returns when closed
	return nil
}
