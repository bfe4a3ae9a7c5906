// Checks a file against flagd's schema, then prints each flag's answer for each user, by OpenFeature's Go provider.
//
// Standard input is {"flags": [...], "users": [...]}. A user is a string, a number, or null for none.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"

	schemas "github.com/open-feature/flagd-schemas/json"
	flagd "github.com/open-feature/go-sdk-contrib/providers/flagd/pkg"
	"github.com/open-feature/go-sdk/openfeature"
	"github.com/xeipuuv/gojsonschema"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func validate(path string) {
	loader := gojsonschema.NewSchemaLoader()
	check(loader.AddSchemas(gojsonschema.NewStringLoader(schemas.TargetingSchema)))
	schema := must(loader.Compile(gojsonschema.NewStringLoader(schemas.FlagSchema)))
	result := must(schema.Validate(gojsonschema.NewBytesLoader(must(os.ReadFile(path)))))
	if !result.Valid() {
		log.Fatal("not valid by flagd's schema: ", result.Errors())
	}
}

func isOn(ctx context.Context, flag, userID string) bool {
	return openfeature.NewDefaultClient().Boolean(ctx, flag, false, openfeature.NewEvaluationContext(userID, nil))
}

func main() {
	validate(os.Getenv("FLAGD_OFFLINE_FLAG_SOURCE_PATH"))
	var question struct {
		Flags []string
		Users []any
	}
	check(json.NewDecoder(os.Stdin).Decode(&question))
	provider, err := flagd.NewProvider()
	check(err)
	err = openfeature.SetProviderAndWait(provider)
	check(err)

	answers := map[string][]bool{}
	for _, flag := range question.Flags {
		for _, user := range question.Users {
			userID := ""
			if user != nil {
				userID = fmt.Sprint(user)
			}
			answers[flag] = append(answers[flag], isOn(context.Background(), flag, userID))
		}
	}
	check(json.NewEncoder(os.Stdout).Encode(answers))
}
