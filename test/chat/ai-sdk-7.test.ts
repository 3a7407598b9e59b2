import { chatTests } from './ai-sdk-tests.ts';

await chatTests({ ai: 'ai', react: '@ai-sdk/react' });
