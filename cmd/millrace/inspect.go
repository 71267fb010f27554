package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/millrace-streams/millrace/internal/inspect"
	"github.com/millrace-streams/millrace/internal/stream"
	"github.com/millrace-streams/millrace/segment"
)

type inspectCommand struct {
	Segment string `arg:"" help:"A file, or an object's name such as millrace/segments/ID."`
	ID      string `name:"id" env:"-" placeholder:"ID" help:"The segment's id, if its file has been renamed. The checksums depend on it."`
	Records bool   `default:"true" negatable:"" env:"-" help:"Print the records."`
	JSON    bool   `name:"json" env:"-" help:"Print a JSON object on a line for the head, each block and each record."`
	storageFlags
}

// Run fails if the segment is damaged, after printing all that it can.
func (c *inspectCommand) Run(ctx context.Context) error {
	store, name, err := c.locate(ctx)
	if err != nil {
		return err
	}
	id, err := segment.ParseID(cmp.Or(c.ID, path.Base(name)))
	if err != nil {
		return fmt.Errorf("%w; a segment's checksums depend on the name that it was stored under, so give that with --id", err)
	}
	if isObject := strings.Contains(name, "/"); isObject && id.Inline() {
		if c.S3Bucket != "" && !c.clustered() {
			return fmt.Errorf("%s is an inline segment, which is kept in the index: give --redis-url too", name)
		}
		ix, err := c.viewIndex(ctx)
		if err != nil {
			return err
		}
		defer ix.Close()
		store = stream.Segments(ix.Read, store)
	}
	reader := segment.NewReader(store, name, id, c.BackendTimeout)
	if err := inspect.Print(ctx, os.Stdout, reader, inspect.Options{Records: c.Records, JSON: c.JSON}); err != nil {
		return fmt.Errorf("%s: %w", c.Segment, err)
	}
	return nil
}

// locate prefers a file to an object of the same name.
func (c *inspectCommand) locate(ctx context.Context) (store segment.Store, name string, err error) {
	_, err = os.Stat(c.Segment)
	if err == nil {
		store, err = segment.ViewDir(filepath.Dir(c.Segment))
		return store, filepath.Base(c.Segment), err
	}
	namespace, _, _ := strings.Cut(c.Segment, "/")
	if !strings.HasPrefix(c.Segment, segment.ObjectPrefix(namespace)) {
		return nil, "", fmt.Errorf("neither a file nor a name of the form NAMESPACE/segments/ID: %w", err)
	}
	// The bucket is enough here, so that a segment can be read while Redis is lost.
	if c.S3Bucket == "" || c.BackendTimeout <= 0 {
		if err := c.checkStorage(); err != nil {
			return nil, "", err
		}
	}
	store, err = c.viewStore(ctx)
	return store, c.Segment, err
}
