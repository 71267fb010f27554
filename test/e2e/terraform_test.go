package e2e

import (
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/stretchr/testify/require"
	"github.com/zclconf/go-cty/cty"

	"github.com/millrace-streams/millrace/test/testenv"
)

// `terraform validate` needs the providers, and so a network. These tests check what can be without them.

// terraformBlocks maps the address of each thing in terraform/, such as var.name or aws_lb.front, to its syntax.
func terraformBlocks(t *testing.T) map[string]hclsyntax.Node {
	blocks := map[string]hclsyntax.Node{}
	declare := func(node hclsyntax.Node, address ...string) {
		key := strings.Join(address, ".")
		require.Nil(t, blocks[key], "%s is declared twice", key)
		blocks[key] = node
	}
	for path, text := range readMatching(t, "terraform/*.tf") {
		file, problems := hclsyntax.ParseConfig([]byte(text), path, hcl.InitialPos)
		require.Empty(t, problems)
		for _, block := range file.Body.(*hclsyntax.Body).Blocks {
			switch block.Type {
			case "locals":
				for name, attribute := range block.Body.Attributes {
					declare(attribute.Expr, "local", name)
				}
			case "variable":
				declare(block.Body, "var", block.Labels[0])
			case "resource":
				declare(block.Body, block.Labels...)
			default:
				declare(block.Body, append([]string{block.Type}, block.Labels...)...)
			}
		}
	}
	return blocks
}

func readMatching(t *testing.T, pattern string) map[string]string {
	paths, err := filepath.Glob(filepath.Join(testenv.Root(t), pattern))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	files := map[string]string{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		files[path] = string(text)
	}
	return files
}

// referencesIn leaves out the names that Terraform itself provides. Those in scope are of enclosing dynamic blocks.
func referencesIn(node hclsyntax.Node, scope ...string) (found []hcl.Traversal) {
	body, isBody := node.(*hclsyntax.Body)
	if !isBody {
		return slices.DeleteFunc(node.(hclsyntax.Expression).Variables(), func(r hcl.Traversal) bool { return slices.Contains(scope, r.RootName()) })
	}
	for attribute, name := range map[string]string{"for_each": "each", "count": "count"} {
		if body.Attributes[attribute] != nil {
			scope = append(slices.Clip(scope), name)
		}
	}
	for name, attribute := range body.Attributes {
		if name != "ignore_changes" {
			found = append(found, referencesIn(attribute.Expr, append(slices.Clip(scope), "string", "number", "bool")...)...)
		}
	}
	for _, block := range body.Blocks {
		found = append(found, referencesIn(block.Body, slices.Concat(scope, block.Labels)...)...)
	}
	return found
}

func addressOf(reference hcl.Traversal) string {
	parts, length := []string{reference.RootName()}, 2
	if parts[0] == "data" {
		length = 3
	}
	for _, step := range reference[1:min(length, len(reference))] {
		if attribute, ok := step.(hcl.TraverseAttr); ok {
			parts = append(parts, attribute.Name)
		}
	}
	return strings.Join(parts, ".")
}

func TestTerraformReferencesResolve(t *testing.T) {
	t.Parallel()
	blocks, used := terraformBlocks(t), map[string]bool{}
	for from, node := range blocks {
		for _, reference := range referencesIn(node) {
			to := addressOf(reference)
			require.NotNil(t, blocks[to], "%s: %s is not declared", reference.SourceRange(), to)
			used[to] = used[to] || to != from
		}
	}
	for address := range blocks {
		if kind, _, _ := strings.Cut(address, "."); kind == "var" || kind == "local" || kind == "data" {
			require.True(t, used[address], "%s has no use", address)
		}
	}
}

func TestTerraformAllowsExactlyTheS3CallsInUse(t *testing.T) {
	t.Parallel()
	actionOf := map[string]string{
		"GetObject": "s3:GetObject", "PutObject": "s3:PutObject", "DeleteObjects": "s3:DeleteObject", "DeleteObject": "s3:DeleteObject",
		"ListObjectsV2": "s3:ListBucket", "GetBucketLifecycleConfiguration": "s3:GetLifecycleConfiguration",
	}
	needed := map[string]bool{}
	for path, text := range readMatching(t, "segment/*.go") {
		for _, call := range regexp.MustCompile(`\bs3\.(\w+)Input\{`).FindAllStringSubmatch(text, -1) {
			if !strings.HasSuffix(path, "_test.go") {
				require.Contains(t, actionOf, call[1], path)
				needed[actionOf[call[1]]] = true
			}
		}
	}
	var allowed []string
	require.Empty(t, hclsyntax.VisitAll(terraformBlocks(t)["aws_iam_role_policy.frontend"], func(node hclsyntax.Node) hcl.Diagnostics {
		if literal, ok := node.(*hclsyntax.LiteralValueExpr); ok && strings.HasPrefix(literal.Val.AsString(), "s3:") {
			allowed = append(allowed, literal.Val.AsString())
		}
		return nil
	}))
	require.ElementsMatch(t, slices.Collect(maps.Keys(needed)), allowed)
}

// taskVariables maps the task's variables to their values, which are empty where only an apply can tell.
func taskVariables(t *testing.T, blocks map[string]hclsyntax.Node) map[string]string {
	defaults := map[string]cty.Value{}
	for address, node := range blocks {
		if name, ok := strings.CutPrefix(address, "var."); ok && node.(*hclsyntax.Body).Attributes["default"] != nil {
			defaults[name], _ = node.(*hclsyntax.Body).Attributes["default"].Expr.Value(nil)
		}
	}
	known := &hcl.EvalContext{Variables: map[string]cty.Value{"var": cty.ObjectVal(defaults)}}
	variables := map[string]string{}
	for _, local := range []string{"local.environment", "local.secrets"} {
		pairs, problems := hcl.ExprMap(blocks[local].(hcl.Expression))
		require.Empty(t, problems)
		for _, pair := range pairs {
			name := hcl.ExprAsKeyword(pair.Key)
			variables[name] = ""
			if value, problems := pair.Value.Value(known); !problems.HasErrors() {
				variables[name] = value.AsString()
			}
		}
	}
	return variables
}

func TestTerraformPassesOnlyFlagsThatServeHas(t *testing.T) {
	t.Parallel()
	code, help := runMillrace(t, nil, "serve", "--help")
	require.Zero(t, code)
	for path, text := range readMatching(t, "terraform/*.tf") {
		for _, name := range regexp.MustCompile(`MILLRACE_\w+`).FindAllString(text, -1) {
			require.Contains(t, help, "($"+name+")", path)
		}
	}
}

// A Redis Cluster of one shard, over TLS, is as near to MemoryDB as a test can get.
func TestAFrontendServesWithTerraformsSettingsAndRedisRights(t *testing.T) {
	t.Parallel()
	blocks := terraformBlocks(t)
	list, problems := blocks["local.redis_rights"].(hcl.Expression).Value(nil)
	require.Empty(t, problems)
	var rights []string
	for _, right := range list.AsValueSlice() {
		rights = append(rights, right.AsString())
	}
	documented := slices.DeleteFunc(strings.Fields(documentedUser(t, "millrace"))[2:], func(right string) bool {
		return right == "+config|get" || right == "+select" || strings.HasPrefix(right, ">")
	})
	require.ElementsMatch(t, append(documented, "resetchannels", "-@all"), rights)

	pki, bucket := testenv.NewPKI(t), testenv.NewBucket(t)
	node := testenv.StartShards(t, pki, 1, 0, "user millrace "+strings.Join(rights, " ")+" >"+redisPassword).Primaries[0]
	env := bucket.Env()
	for name, value := range taskVariables(t, blocks) {
		if value != "" {
			env = append(env, name+"="+value)
		}
	}
	require.Contains(t, env, "MILLRACE_CACHE_SIZE=512MiB")
	server := testenv.StartServer(t, env, "--log-format", "text", "--admin-key", testenv.AdminKey,
		"--redis-url", "rediss+cluster://"+redisUser+node.Addr+"?"+pki.Query(), "--s3-bucket", bucket.Name, "--s3-endpoint", bucket.Endpoint)
	client := server.WithKey(testenv.AdminKey)
	client.Do(t, http.MethodPut, "/v1/stream/orders", "placed", "Content-Type", "text/plain").Require(t, http.StatusCreated)
	require.Equal(t, "placed", client.Do(t, http.MethodGet, "/v1/stream/orders?offset=-1", "").Require(t, http.StatusOK).Body)
	server.WithHTTP2(t).Do(t, http.MethodGet, "/healthz", "").Require(t, http.StatusOK)
	require.Empty(t, node.Do("ACL", "LOG"))
}
